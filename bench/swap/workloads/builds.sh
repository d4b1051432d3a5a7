# A build machine: short jobs in a tmpfs, which leave machine code, archives and logs behind, and are then cleaned up.
# Beside them, a cache of artefacts grows, and a Perl program keeps a table of numbers and looks at a part of it.
# needs: /usr/bin/perl /usr/bin/sort /usr/bin/zstd /usr/lib/gcc/x86_64-linux-gnu/*/cc1 /usr/lib/x86_64-linux-gnu/libc.a
export LC_ALL=C
compiler=$(ls /usr/lib/gcc/*/*/cc1 | head -n 1)
perl -e '
  @series = map { $level = 100; pack "d*", map { $level += int(rand 200) / 100 - 1 } 1 .. 512 } 1 .. 4000;
  $runs{"job-$_"} = { status => $_ % 7 ? "passed" : "failed", seconds => rand 600, started => 17e8 + 41 * $_ } for 1 .. 120000;
  open LOADED, ">/tmp/loaded";
  while (1) {
    $sum += unpack("d", $series[4000 * rand() ** 4]) + $runs{"job-" . int 1 + 20000 * rand}{seconds} for 1 .. 40;
    select undef, undef, undef, 0.2;
  }' &
mkdir /tmp/cache

job() {
  mkdir "/tmp/job$1" && cd "/tmp/job$1"
  cp "$compiler" /usr/lib/*/libc.a /text .
  head -n 600 text | tr -cd 'a-z \n' |
    awk -v job="$1" '{ printf "int f%d(int n) { const char *s = \"%s\"; while (*s) n = n * %d + *s++; return n; }\n", NR, $0, NR + job }' >unit.c
  "$compiler" -quiet -nostdinc unit.c -o unit.s
  awk -v job="$1" '{ printf "%d.%03d job=%d %s\n", 17e8 + NR / 9, NR % 997, job, $0 }' text >log
  /usr/bin/sort -S 60M -k 3 log >sorted
  zstd -q -1 --single-thread sorted -o "/tmp/cache/log$1.zst"
  dd if=cc1 of="/tmp/cache/binary$1" bs=1M skip=$(($1 * 4)) count=4
  cmp cc1 "$compiler"
  cd /
}

# A job's folder stays until two more jobs have run.
for number in 1 2 3 4 5 6; do
  job $number
  cat /tmp/cache/* >/dev/null
  rm -rf "/tmp/job$((number - 2))"
done
until [ -e /tmp/loaded ]; do sleep 1; done
