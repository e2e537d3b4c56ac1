# make bench: the provider and the load client of bench/run, which installs nghttp2 for the client.

.PHONY: bench
bench: $(OUT)/bench/provider $(OUT)/bench/load

$(OUT)/bench/provider: $(OUT)/obj/bench/provider.o $(OUT)/libtightbeam.a
$(OUT)/bench/load: $(patsubst %.c,$(OUT)/obj/%.o,$(wildcard bench/load/*.c)) $(OUT)/libtightbeam.a

$(OUT)/bench/provider $(OUT)/bench/load:
	@mkdir -p $(@D)
	@echo "  link  $@"
	@$(LINK) $^ $(LIBS) -lnghttp2 -o $@
