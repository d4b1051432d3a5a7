# vda is from guest-disk.sh. The other disks are exports, with the serials "zswapd" and "other". With the files of
# deploy/guest in place, swaps 32 MiB to each in turn and frees them.
mount /dev/vda /mnt
for folder in dev proc sys; do mount --bind /$folder /mnt/$folder; done
mount -t cgroup2 cgroup2 /sys/fs/cgroup
mount -t tmpfs -o size=0 tmpfs /tmp
inside() { chroot /mnt /usr/bin/env PATH=/usr/bin:/usr/sbin "$@"; }

mkdir -p /mnt/etc/udev/rules.d
cp /mnt/usr/local/lib/node_modules/zswapd/deploy/guest/*.rules /mnt/etc/udev/rules.d
# udevadm would otherwise do nothing in a chroot.
export SYSTEMD_IGNORE_CHROOT=1
inside /usr/lib/systemd/systemd-udevd --daemon
inside udevadm trigger --settle --subsystem-match=block

for disk in /dev/disk/by-id/virtio-zswapd /dev/disk/by-id/virtio-other; do
  until [ -e $disk ]; do sleep 0.1; done
  inside mkswap $disk
  inside swapon --discard $disk
  yes | head -c 33554432 >/tmp/pages
  until [ "$(awk 'NR == 2 { print $4 }' /proc/swaps)" -ge 32000 ]; do echo 32M >/sys/fs/cgroup/memory.reclaim || true; done
  rm /tmp/pages
  # This trims nothing itself, but waits for the trims that are under way.
  inside swapoff $disk
done
report "$(uname -r) $(cat /sys/kernel/mm/swap/vma_ra_enabled)"
succeed
