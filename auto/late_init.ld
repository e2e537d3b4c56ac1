/* Keeps gRPC and its C++ libraries out of the memory of a process that does not start gRPC. */

/* Their constructors leave .init_array, which every process runs, for a table that auto/late_init.c
 * runs. */
SECTIONS {
    .late_init_array : {
        tb_late_init_start = .;
        KEEP(*lib*c++*.a:*(SORT_BY_INIT_PRIORITY(.init_array.*) .init_array))
        KEEP(*libabsl*.a:*(.init_array))
        KEEP(*libre2.a:*(.init_array))
        KEEP(*libgpr.a:*(.init_array))
        KEEP(*libgrpc_unsecure.a:*(.init_array))
        tb_late_init_end = .;
    }
} INSERT AFTER .init_array;

/* Their code and constants are kept apart from ours, since the kernel maps the neighbours of each
 * page that a process reads. */
SECTIONS {
    .late_text : {
        *lib*c++*.a:*(.text .text.*)
        *libabsl*.a:*(.text .text.*)
        *libre2.a:*(.text .text.*)
        *libgpr.a:*(.text .text.*)
        *libgrpc_unsecure.a:*(.text .text.*)
    }
} INSERT AFTER .text;

SECTIONS {
    .late_rodata : {
        *lib*c++*.a:*(.rodata .rodata.*)
        *libabsl*.a:*(.rodata .rodata.*)
        *libre2.a:*(.rodata .rodata.*)
        *libgpr.a:*(.rodata .rodata.*)
        *libgrpc_unsecure.a:*(.rodata .rodata.*)
    }
} INSERT AFTER .rodata;
