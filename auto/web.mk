# Puts the console's files, src/query/web/*, into the binary. src/query/console_files.c includes the
# result, which has one row for each file: its name, its bytes and their number.

WEB_FILES = $(sort $(wildcard src/query/web/*.html src/query/web/*.css src/query/web/*.js \
	src/query/web/*.svg))

generated $(OUT)/obj/src/query/console_files.o: $(GEN)/web_files.inc

# The directory changes when a file is removed.
$(GEN)/web_files.inc: $(WEB_FILES) $(wildcard src/query/web) auto/web.mk
	@mkdir -p $(@D)
	@echo "  embed $@"
	@for file in $(WEB_FILES); do \
		echo "{\"$${file##*/}\", (const unsigned char[]){"; \
		od -An -v -tu1 "$$file" | sed -E 's/[0-9]+/&,/g'; \
		echo "0}, $$(wc -c <"$$file")},"; \
	done >$@
