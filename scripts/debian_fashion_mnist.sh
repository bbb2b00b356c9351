#!/bin/sh
# Unpacks Debian's dataset-fashion-mnist into the cache. It needs no root and changes nothing
# else: apt gets package lists of its own, in a temporary folder.
set -eu
cache="${XDG_CACHE_HOME:-$HOME/.cache}/sparse_sgld/fashion-mnist"
installed=usr/share/datasets/fashion-mnist

holds_all() {
    for name in train-images-idx3 train-labels-idx1 t10k-images-idx3 t10k-labels-idx1; do
        [ -f "$1/$name-ubyte.gz" ] || [ -f "$1/$name-ubyte" ] || return 1
    done
}
if holds_all "$cache" || holds_all "/$installed" || ! command -v apt-get >/dev/null; then
    exit 0
fi

mkdir -p "$cache"
# Beside the cache, so that moving a file into it is atomic.
work=$(mktemp -d "$cache.XXXXXX")
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/lists/partial" "$work/apt"
# The system's update hooks would write outside the temporary folder.
cat > "$work/apt.conf" <<END
Dir::State::Lists "$work/lists";
Dir::Cache "$work/apt";
APT::Sandbox::User "$(id -un)";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
END
cd "$work"
echo "Fetching FashionMNIST from Debian's package into $cache"
apt-get -qq -c apt.conf update || true # one unreachable source need not stop the others
apt-get -qq -c apt.conf download dataset-fashion-mnist
dpkg-deb -x dataset-fashion-mnist_*.deb unpacked
mv "unpacked/$installed"/*.gz "$cache"
