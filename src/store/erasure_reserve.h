/* An erasure has to write before it can remove, and is needed most on a full disk. So the log
 * worker keeps a little room for it, in a file that has no name. */
#pragma once

/* Takes as much of the reserve as is missing and free. NFS has no such files, and gets none. */
void tb_erasure_reserve_fill(const char *dir);
void tb_erasure_reserve_release(void);
