# vda is an export of 64 MiB. Swaps 16 MiB of noise out, or as much as the export takes. Once the host has written "done"
# into the last page, compares it.
mkswap /dev/vda 32768
swapon -d /dev/vda
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs tmpfs /mnt
head -c 16777216 /dev/urandom >/mnt/pages
sum=$(md5sum </mnt/pages)

echo 16M >/sys/fs/cgroup/memory.reclaim || true
until dd if=/dev/vda bs=4096 skip=16383 iflag=direct | grep -q done; do sleep 0.1; done

# A page whose write outlasted the first reclaim is still in RAM too, and would not be read from swap.
echo 3M >/sys/fs/cgroup/memory.reclaim || true
[ "$(md5sum </mnt/pages)" = "$sum" ] || fail "the pages changed in swap"
report "intact: $(vmstat pswpin) pages swapped in"
succeed
