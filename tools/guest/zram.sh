# vda holds the pages.
zram=/sys/block/zram0
for codec in lz4 zstd; do
  echo $codec >$zram/comp_algorithm
  blockdev --getsize64 /dev/vda >$zram/disksize
  dd if=/dev/vda of=/dev/zram0 bs=1M iflag=fullblock oflag=direct
  read -r original_bytes _ used_bytes _ <$zram/mm_stat
  report "zram $codec $(uname -r) $original_bytes $used_bytes"
  echo 1 >$zram/reset
done
succeed
