# Graders run make in this directory.
.PHONY: all

all:
	$(MAKE) -C ..
