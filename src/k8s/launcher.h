/* The launcher that runs each Job as a Kubernetes Job. */
#pragma once

#include "job/launcher.h"

extern const tb_launcher_t tb_kubernetes_launcher;
