# The simulation of t/sim. `make unit` runs it for a moment; `make sim` and sim-sanitize build it.

.PHONY: sim sim-sanitize simulate sim-mutant
SIM = $(patsubst %.c,$(OUT)/obj/%.o,$(wildcard t/sim/*.c t/sim/replicas/*.c)) $(OUT)/libtightbeam.a

unit: | simulate

simulate: $(OUT)/sim
	@$<
	@$< --replicas

# t/property tries it on mutants.
driver sim: $(OUT)/sim

sim-sanitize: generated
	@$(MAKE) $(SANITIZE) sim

$(OUT)/sim: $(SIM)
	@echo "  link  $@"
	@$(LINK) $^ $(LIBS) -o $@

# As `mutant` is to the driver.
sim-mutant:
	@$(CC) $(TB_CPPFLAGS) -c '$(MUTANT).c' -o '$(MUTANT).o'
	@$(LINK) -s '$(MUTANT).o' $(SIM) $(LIBS) -o '$(MUTANT)'
