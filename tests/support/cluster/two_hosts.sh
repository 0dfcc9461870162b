#!/usr/bin/env bash
# Runs every job across two hosts and compares with one. The hosts are network namespaces of this script's own, joined
# by a virtual cable, with MPI over TCP. Needs root, iproute2, and hpcparticles and MPICH's mpiexec on the path.
set -euo pipefail
name=hpcparticles-$$
work=$(mktemp -d)
trap 'ip netns delete "$name-1"; ip netns delete "$name-2"; rm -rf "$work"' EXIT
cd "$work"

ip netns add "$name-1"
ip netns add "$name-2"
ip link add cable netns "$name-1" type veth peer name cable netns "$name-2"
for host in 1 2; do
    ip -n "$name-$host" address add "10.77.0.$host/24" dev cable
    ip -n "$name-$host" link set cable up
    ip -n "$name-$host" link set lo up
done
for host in 1 2; do
    until ip -n "$name-$host" link show cable | grep -q 'state UP'; do sleep 0.1; done
done

# What ssh would do: enter the host, take its name, and run the rest.
cat >enter <<ENTER
#!/bin/bash
while [[ \$1 == -* ]]; do shift; done
host=\${1##*.}
shift
exec ip netns exec "$name-\$host" unshare --uts bash -c "hostname host\$host; \$*"
ENTER
chmod +x enter
across() {
    ip netns exec "$name-1" env UCX_TLS=tcp,self UCX_NET_DEVICES=cable FI_PROVIDER=tcp FI_TCP_IFACE=cable \
        mpiexec -launcher ssh -launcher-exec "$work/enter" -iface cable -hosts 10.77.0.1,10.77.0.2 -n 2 hpcparticles "$@"
}

across info --check
hpcparticles sample cnfw -n 200000 -o halo.h5 --quiet
hpcparticles density halo.h5 --grid 128 -o one.h5 --quiet
across density halo.h5 --grid 128 -o two.h5
python -c '
import h5py, numpy.testing
numpy.testing.assert_allclose(*(h5py.File(name)["density"][:] for name in ("one.h5", "two.h5")), rtol=1e-12)'

carried=$(ip netns exec "$name-2" cat /sys/class/net/cable/statistics/rx_bytes)
[ "$carried" -gt 1000000 ]
echo "two hosts give the one-host result; the second received $carried bytes over the cable"
