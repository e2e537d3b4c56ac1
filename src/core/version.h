#pragma once

#define TB_VERSION "1.0.0"
