# Generates C from the .proto files.

CONTRACT = proto/tightbeam/v1/tightbeam.proto
GENERATED_SOURCES = $(GEN)/tightbeam.pb-c.c
GENERATED_HEADERS = $(GENERATED_SOURCES:.c=.h)

$(GEN)/tightbeam.proto: $(CONTRACT) auto/proto.sed
	@mkdir -p $(@D)
	@sed -E -f auto/proto.sed $< >$@

$(GEN)/%.pb-c.c $(GEN)/%.pb-c.h: $(GEN)/%.proto
	@echo "  proto $<"
	@protoc -I$(GEN) --c_out=$(GEN) $<
