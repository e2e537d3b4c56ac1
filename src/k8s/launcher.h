/* Jobs as Kubernetes Jobs. */
#pragma once

#include "job/launcher.h"

extern const tb_launcher_t tb_kubernetes_launcher;
