# The targets of t/fuzz. `make unit` replays their corpora; `make fuzzers` is for auto/fuzz.

.PHONY: replay fuzzers
FUZZ_TARGETS = $(patsubst t/fuzz/fuzz_%.c,%,$(wildcard t/fuzz/fuzz_*.c))
FUZZ_PARTS = $(OUT)/obj/t/fuzz/fuzz_%.o $(OUT)/obj/t/fuzz/support.o $(OUT)/libtightbeam.a

# What a target stands in for, so that it needs no network.
WRAP_chat = tb_incoming_offer tb_incoming_has_room tb_channel_allows_sender tb_channel_has_allow_from \
    tb_channel_known_chats tb_discord_call
WRAP_resources = tb_api_send tb_api_retry_delay tb_http_start tb_http_header tb_http_cancel
FUZZ_LIBS = $(patsubst %,-Xlinker --wrap=%,fsync fdatasync $(WRAP_$*)) $(LIBS)

unit: | replay

replay: $(FUZZ_TARGETS:%=$(OUT)/replay/%)
	@for target in $(FUZZ_TARGETS); do $(OUT)/replay/$$target t/fuzz/corpus/$$target/* || exit; done

$(OUT)/replay/%: $(OUT)/obj/t/fuzz/replay.o $(FUZZ_PARTS)
	@mkdir -p $(@D)
	@echo "  link  $@"
	@$(LINK) $^ $(FUZZ_LIBS) -o $@

fuzzers: generated
	@$(MAKE) OUT=objs/fuzz CC=clang VARIANT='-O1 -gline-tables-only -DTB_SANITIZE \
		-fsanitize=fuzzer-no-link,address,undefined -fno-sanitize-recover=all \
		-fno-omit-frame-pointer -Wno-missing-field-initializers' \
		$(FUZZ_TARGETS:%=objs/fuzz/bin/%)

$(OUT)/bin/%: $(FUZZ_PARTS)
	@mkdir -p $(@D)
	@echo "  link  $@"
	@$(LINK) -fsanitize=fuzzer $^ $(FUZZ_LIBS) -o $@
