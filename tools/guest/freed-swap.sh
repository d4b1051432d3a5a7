# vda is from guest-disk.sh, and vdb holds the lines of `zswapd guest add web`. The other disks are exports: that guest's,
# and one with the serial "other". Runs the lines, then swaps 32 MiB to each disk in turn and frees them.
mount /dev/vda /mnt
for folder in dev proc sys; do mount --bind /$folder /mnt/$folder; done
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs -o size=0 tmpfs /tmp
inside() { chroot /mnt /usr/bin/env PATH=/usr/bin:/usr/sbin "$@"; }

mkdir -p /mnt/etc/udev/rules.d
# udevadm would otherwise do nothing in a chroot.
export SYSTEMD_IGNORE_CHROOT=1
inside /usr/lib/systemd/systemd-udevd --daemon
until [ -e /mnt/run/udev/control ]; do sleep 0.1; done

swap_and_free() {
  yes | head -c 33554432 >/tmp/pages
  until [ "$(awk 'NR == 2 { print $4 }' /proc/swaps)" -ge 32000 ]; do echo 32M >/sys/fs/cgroup/memory.reclaim || true; done
  rm /tmp/pages
  # This trims nothing itself, but waits for the trims that are under way.
  inside swapoff "$1"
}

inside sh -e /dev/vdb
# A second run leaves the swap in use alone, and adds no second line to fstab.
inside sh /dev/vdb || true
[ "$(wc -l </mnt/etc/fstab)" = 1 ] || fail "fstab has $(cat /mnt/etc/fstab)"
# From here on it is as fstab has it.
inside swapoff /dev/disk/by-id/virtio-zswapd-web
inside swapon --all
[ "$(wc -l </proc/swaps)" = 2 ] || fail "fstab turned no swap on"
swap_and_free /dev/disk/by-id/virtio-zswapd-web

other=/dev/disk/by-id/virtio-other
inside mkswap $other
inside swapon --discard $other
swap_and_free $other
report "$(uname -r) $(cat /sys/kernel/mm/swap/vma_ra_enabled)"
succeed
