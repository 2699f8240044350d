# Builds `query` against the libraries in the TensorFlow wheel of $(PYTHON).
PYTHON ?= python3
OUT ?= query
TF := $(shell "$(PYTHON)" -c "import importlib.util as u; print(u.find_spec('tensorflow').submodule_search_locations[0])")
# The default linker takes four times as long over libraries of this size.
LDFLAGS ?= $(if $(shell command -v ld.gold),-fuse-ld=gold)

$(OUT): query.c
	$(CC) -std=c11 -O2 -Wall -Wextra -isystem "$(TF)/include" $< -o "$@" $(LDFLAGS) \
		"$(TF)/libtensorflow_cc.so.2" "$(TF)/libtensorflow_framework.so.2" -Wl,-rpath,"$(TF)"
