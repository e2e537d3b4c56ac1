/* `tightbeam conversations` and `tightbeam search`. */
#pragma once

int tb_conversations_main(int argc, char **argv);
int tb_search_main(int argc, char **argv);
