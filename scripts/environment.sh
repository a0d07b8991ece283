# Sourced by the other scripts, from the top of the checkout.

# A source build brings its own mpiexec.
export PATH="$PWD/.venv/bin:$PATH"

# Open MPI refuses root, and more ranks than cores, unless told; other MPIs ignore these.
if [ "$(id -u)" = 0 ]; then
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi
export OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else command -v sudo >/dev/null && sudo "$@"; fi
}

# Installs Debian packages, or fails where that cannot be done.
install_packages() {
    command -v apt-get >/dev/null || return 1
    as_root apt-get update -qq >&2 || true
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >&2
}
