# Writes, checks and trims the second MiB of vda, and marks its last page, until the host puts "done" in its first page.
head -c 1048576 /dev/urandom >/tmp/noise
head -c 1048576 /dev/zero >/tmp/zeros
holds() { dd if=/dev/vda bs=1M skip=1 count=1 iflag=direct status=none | cmp - "$1"; }

until dd if=/dev/vda bs=4096 count=1 iflag=direct status=none | grep -q done; do
  dd if=/tmp/noise of=/dev/vda bs=256k seek=4 oflag=direct conv=fsync status=none
  holds /tmp/noise || fail "the disk gave other bytes"
  blkdiscard -o 1048576 -l 1048576 /dev/vda
  holds /tmp/zeros || fail "a trim left data"
  echo last | dd of=/dev/vda bs=4096 seek=$(($(cat /sys/block/vda/size) / 8 - 1)) oflag=direct conv=sync status=none
done
if dmesg | grep "I/O error"; then fail "the disk gave I/O errors"; fi
report "$(cat /sys/block/vda/serial) has $(ls /sys/block/vda/mq | wc -l) queues and $(($(cat /sys/block/vda/size) / 2048)) MiB"
succeed
