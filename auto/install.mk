# Installing and packing; see docs/install.md.
#
#   make install, make uninstall   with PREFIX and DESTDIR
#   make dist                      objs/dist/tightbeam-VERSION.tar.gz, of the commit at HEAD
#   make deb                       objs/dist/tightbeam_VERSION_ARCH.deb

.PHONY: install uninstall dist deb

PREFIX ?= /usr/local
BINARY = $(OUT)/tightbeam
DIST = objs/dist
VERSION = $(shell sed -n 's/.*define TB_VERSION "\(.*\)"/\1/p' src/core/version.h)

install: $(BINARY)
	@auto/install '$(DESTDIR)' '$(PREFIX)' '$(BINARY)'

uninstall:
	@auto/install '$(DESTDIR)' '$(PREFIX)' --remove

dist:
	@test -e .git || { echo 'make dist packs a commit; run it in a git clone' >&2; exit 1; }
	@git diff --quiet HEAD || echo 'make dist: uncommitted changes are left out' >&2
	@mkdir -p '$(DIST)'
	@git -c tar.umask=022 -c tar.tar.gz.command='gzip -9n' archive \
		--prefix=tightbeam-$(VERSION)/ -o '$(DIST)/tightbeam-$(VERSION).tar.gz' HEAD
	@echo '  pack  $(DIST)/tightbeam-$(VERSION).tar.gz'

deb: $(BINARY)
	@deploy/debian/build '$(BINARY)' '$(VERSION)' '$(DIST)'
