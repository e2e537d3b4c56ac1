# Puts the database's schema, src/store/postgres/schema/*.sql, into the binary as the bytes of one
# text. src/store/postgres/schema.c includes the result.

SCHEMA_FILES = $(sort $(wildcard src/store/postgres/schema/*.sql))

generated $(OUT)/obj/src/store/postgres/schema.o: $(GEN)/schema.inc

# The directory changes when a file is removed.
$(GEN)/schema.inc: $(SCHEMA_FILES) $(wildcard src/store/postgres/schema) auto/schema.mk
	@mkdir -p $(@D)
	@echo "  embed $@"
	@od -An -v -tu1 $(SCHEMA_FILES) | sed -E 's/[0-9]+/&,/g' >$@
