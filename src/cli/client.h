/* `tightbeam client`: makes a client's token, and pauses or resumes a client. */
#pragma once

int tb_client_main(int argc, char **argv);
