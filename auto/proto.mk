# Generates C from the .proto files.

CONTRACT = proto/tightbeam/v1/tightbeam.proto
HEALTH = $(GRPC_PROTO_DIR)/grpc/health/v1/health.proto
REFLECTION = $(GRPC_PROTO_DIR)/grpc/reflection/v1/reflection.proto
REFLECTION_ALPHA = $(GRPC_PROTO_DIR)/grpc/reflection/v1alpha/reflection.proto

# The two versions of reflection have one encoding, so the C for one serves both.
GENERATED_SOURCES = $(patsubst %,$(GEN)/%.pb-c.c,tightbeam health reflection outline otlp)
GENERATED_HEADERS = $(GENERATED_SOURCES:.c=.h) $(GEN)/descriptors.inc

$(GEN)/tightbeam.proto: $(CONTRACT)
$(GEN)/health.proto: $(HEALTH)
$(GEN)/reflection.proto: $(REFLECTION)
$(GEN)/outline.proto: src/grpc/outline.proto
$(GEN)/otlp.proto: src/trace/otlp.proto

$(GENERATED_SOURCES:.pb-c.c=.proto): auto/proto.sed
	@mkdir -p $(@D)
	@sed -E -f auto/proto.sed $(filter %.proto,$^) >$@

$(GEN)/%.pb-c.c $(GEN)/%.pb-c.h: $(GEN)/%.proto
	@echo "  proto $<"
	@protoc -I$(GEN) --c_out=$(GEN) $<

# What reflection serves: the files as they are published, not as proto.sed rewrites them.
$(GEN)/descriptors.bin: $(CONTRACT) $(HEALTH) $(REFLECTION) $(REFLECTION_ALPHA)
	@mkdir -p $(@D)
	@echo "  proto $@"
	@protoc -Iproto -I$(GRPC_PROTO_DIR) --include_imports --descriptor_set_out=$@ $^

$(GEN)/descriptors.inc: $(GEN)/descriptors.bin
	@od -An -v -tu1 $< | sed -E 's/[0-9]+/&,/g' >$@
