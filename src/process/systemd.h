/* The master's side of systemd's WatchdogSec; see sd_notify(3). */
#pragma once

/* If systemd asks this process for signs of life, the event loop sends them from now on. */
void tb_systemd_watchdog_start(void);
