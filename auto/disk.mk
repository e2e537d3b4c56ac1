# t/disk: the log worker on a disk that fails. `make unit` runs it.

.PHONY: disk-faults disk-mutant server-mutant
DISK_PARTS = $(patsubst %.c,$(OUT)/obj/%.o,$(wildcard t/disk/*.c)) $(OUT)/libtightbeam.a
DISK_WRAPPED = open close write fsync fdatasync ftruncate truncate rename unlink mkdir access \
	opendir readdir closedir fstat stat pwrite posix_fadvise tb_log tb_ipc_send tb_worker_link \
	tb_timer_set tb_clock_now
DISK_LIBS = $(patsubst %,-Xlinker --wrap=%,$(DISK_WRAPPED)) $(LIBS)

unit: | disk-faults

disk-faults: $(OUT)/disk-faults
	@$<

$(OUT)/disk-faults: $(DISK_PARTS)
	@echo "  link  $@"
	@$(LINK) $^ $(DISK_LIBS) -o $@

# As `mutant`, for this program and for tightbeam itself.
disk-mutant: MUTANT_REST = $(DISK_PARTS) $(DISK_LIBS)
server-mutant: MUTANT_REST = $(OUT)/obj/src/main.o $(OUT)/libtightbeam.a $(LIBS)
disk-mutant server-mutant:
	@$(CC) $(TB_CPPFLAGS) -c '$(MUTANT).c' -o '$(MUTANT).o'
	@$(LINK) -s '$(MUTANT).o' $(MUTANT_REST) -o '$(MUTANT)'
