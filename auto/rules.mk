# The build's rules. The Makefile that auto/configure writes includes them.
#
#   make                 objs/tightbeam, and its link objs/tightbeam-daemon
#   make sanitize        objs/sanitize/tightbeam, under ASan and UBSan
#   make unit            builds and runs t/unit; unit-sanitize does so under the sanitizers
#   make driver          what t/property runs; driver-sanitize is that under the sanitizers
#   make static          for auto/static and auto/musl, which build their libraries first
#   make clean

MAKEFLAGS += --no-builtin-rules --no-print-directory
.DELETE_ON_ERROR:
.SECONDARY:
.PHONY: all static sanitize unit unit-sanitize driver driver-sanitize mutant generated cppflags clean

OUT = objs
GEN = objs/gen
WERROR = -Werror
TB_CPPFLAGS = -std=c11 -D_GNU_SOURCE -iquote src -iquote t/unit -isystem $(GEN) $(LIB_CFLAGS)
# The checked string functions need an optimiser, and would hide their calls from the sanitizers.
FORTIFY = $(if $(filter -DTB_SANITIZE,$(VARIANT)),,\
	$(if $(filter-out -O0,$(filter -O%,$(CFLAGS))),-D_FORTIFY_SOURCE=2))
HARDEN = -fPIE -fstack-protector-strong -fstack-clash-protection -U_FORTIFY_SOURCE $(FORTIFY)
# The initialisers that protobuf-c generates lack braces.
TB_CFLAGS = -Wall -Wextra -Wshadow -Wformat=2 -Wstrict-prototypes -Wmissing-prototypes $(WERROR) \
	-Wno-missing-braces -pthread $(HARDEN) $(CFLAGS) $(VARIANT)
LINK = $(CC) $(TB_CFLAGS) -pie $(LDFLAGS) -Wl,--as-needed,-z,relro,-z,now,-z,noexecstack
SANITIZE = OUT=objs/sanitize VARIANT='-O1 -DTB_SANITIZE -fsanitize=address,undefined \
	-fno-sanitize-recover=all -fno-omit-frame-pointer'

all: $(OUT)/tightbeam $(OUT)/tightbeam-daemon

include auto/proto.mk
include auto/web.mk
include auto/schema.mk
include auto/bench.mk
include auto/fuzz.mk
include auto/sim.mk
include auto/disk.mk
include auto/install.mk

# The libraries that it probes may have changed.
Makefile: auto/configure
	@CC='$(CC)' CFLAGS='$(CFLAGS)' LDFLAGS='$(LDFLAGS)' GRPC_PROTO_DIR='$(GRPC_PROTO_DIR)' $< >&2
	@touch $@

SOURCES = $(wildcard src/*/*.c src/store/postgres/*.c) $(GENERATED_SOURCES)
OBJECTS = $(SOURCES:%.c=$(OUT)/obj/%.o)
UNIT_TESTS = $(patsubst t/unit/%.c,$(OUT)/unit/%,$(shell find t/unit -name 'test_*.c' | sort))
UNIT_SUPPORT = $(patsubst %.c,$(OUT)/obj/%.o,$(wildcard t/unit/support/*.c))
DRIVER = $(patsubst %.c,$(OUT)/obj/%.o,$(wildcard t/property/*.c)) $(UNIT_SUPPORT) \
	$(OUT)/libtightbeam.a
# The driver has ids of its own, so that a history can be replayed to the byte.
DRIVER_LIBS = -Wl,--wrap=tb_random_id $(LIBS) -lcmocka

sanitize: generated
	@$(MAKE) $(SANITIZE) all

unit-sanitize driver-sanitize: generated
	@$(MAKE) $(SANITIZE) $(@:-sanitize=)

unit: $(UNIT_TESTS)
	@failed=0; for test in $^; do $$test || failed=1; done; exit $$failed

driver: $(OUT)/driver

# For t/property: the driver, with $(MUTANT).c in place of one of the library's sources. It has no
# prerequisites, since several run at once.
mutant:
	@$(CC) $(TB_CPPFLAGS) -c '$(MUTANT).c' -o '$(MUTANT).o'
	@$(LINK) -s '$(MUTANT).o' $(DRIVER) $(DRIVER_LIBS) -o '$(MUTANT)'

generated: $(GENERATED_SOURCES) $(GENERATED_HEADERS)

cppflags:
	@echo $(TB_CPPFLAGS)

clean:
	rm -rf objs

$(OUT)/obj/%.o: %.c Makefile auto/rules.mk | $(GENERATED_HEADERS)
	@mkdir -p $(@D)
	@echo "  cc    $<"
	@$(CC) $(TB_CPPFLAGS) $(TB_CFLAGS) -MD -MP -c $< -o $@

$(OUT)/libtightbeam.a: $(OBJECTS)
	@rm -f $@
	@$(AR) rcsT $@ $^

$(OUT)/tightbeam: $(OUT)/obj/src/main.o $(OUT)/libtightbeam.a
	@echo "  link  $@"
	@$(LINK) $^ $(LIBS) -o $@

%/tightbeam-daemon: %/tightbeam
	@ln -sf tightbeam $@

$(OUT)/unit/%: $(OUT)/obj/t/unit/%.o $(UNIT_SUPPORT) $(OUT)/libtightbeam.a
	@mkdir -p $(@D)
	@echo "  link  $@"
	@$(LINK) $^ $(LIBS) -lcmocka -o $@

$(OUT)/driver: $(DRIVER)
	@echo "  link  $@"
	@$(LINK) $^ $(DRIVER_LIBS) -o $@

-include $(shell find $(OUT)/obj -name '*.d' 2>/dev/null)

# auto/musl sets these three variables to its own values.
STATIC_BINARY = objs/static/tightbeam
# pkg-config does not name every library: libedit needs libmd, and gRPC needs the rest.
STATIC_LIBS = objs/static/curl/libcurl.a objs/static/libpq/libpq.a -lyajl_s -lhttp_parser -larchive \
	-lmd -lupb -laddress_sorting -lcares -lre2 -lz -lstdc++ -lm \
	$(shell pkg-config --static --libs-only-l $(filter-out libcurl libpq yajl,$(MODULES)))
# Each process reads the whole table of relocations when it starts, so the table is packed.
STATIC_FLAGS = -static-pie -Wl,-z,pack-relative-relocs

static: $(STATIC_BINARY) $(STATIC_BINARY)-daemon

$(STATIC_BINARY): $(OUT)/obj/src/main.o $(OUT)/obj/auto/late_init.o \
		$(OUT)/libtightbeam.a auto/late_init.ld
	@echo "  link  $@"
	@$(filter-out -pie,$(LINK)) $(STATIC_FLAGS) -s \
		-Wl,--gc-sections,--wrap=grpc_init,-T,auto/late_init.ld \
		-Wl,--start-group $(filter-out %.ld,$^) $(STATIC_LIBS) -Wl,--end-group -o $@
