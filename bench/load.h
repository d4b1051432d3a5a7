/* What the benchmarks' clients share. Every byte that is read is compared with the pages file.
 *
 *   CLIENT ADDRESS PAGES_FILE MODE BLOCK_BYTES DEPTH SECONDS COPIES
 *
 * The disk is taken to hold COPIES of the file, end to end, and every mode but the trims keeps it so.
 *
 *   fill, check          write or read each block once, in order
 *   write, read          the same, round and round for SECONDS or until SIGTERM
 *   randwrite, randread  random blocks, likewise
 *   trim, thin           trim each block once, or a random nine in ten of them
 *
 * Prints "ready" once connected, and then: requests, seconds, the median and 99th percentile in microseconds, and the
 * seconds of CPU that the client itself has used.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { MAX_REQUESTS = 1 << 24, MAX_DEPTH = 256, PATIENCE_MS = 120000 };
enum command { READ, WRITE, TRIM };

static const struct mode {
  const char *name;
  enum command command;
  bool once, random;
} modes[] = {
    {"fill", WRITE, true, false},      {"check", READ, true, false},    {"write", WRITE, false, false},
    {"read", READ, false, false},      {"randwrite", WRITE, false, true}, {"randread", READ, false, true},
    {"trim", TRIM, true, false},       {"thin", TRIM, true, true},
}, *mode;

static struct request {
  char *buffer;
  const char *expected;
  double sent_at;
  bool in_flight;
} requests[MAX_DEPTH];

static size_t block_bytes, answered;
static float *microseconds;
static volatile sig_atomic_t stopped;

/* Each client defines these. `open_disk` gives the first `depth` requests their buffers, `await_replies` calls
 * `note_reply` for those that come, and `send_request` may hold a request back until then. */
static void open_disk(const char *address, int depth);
static void send_request(struct request *request, uint64_t offset);
static void await_replies(void);
static void close_disk(void);

static void die(const char *reason) {
  fprintf(stderr, "%s: %s\n", program_invocation_short_name, reason);
  exit(1);
}

static void stop(int signal_number) { stopped = signal_number; }

static double seconds_on(clockid_t clock) {
  struct timespec now;
  clock_gettime(clock, &now);
  return now.tv_sec + now.tv_nsec * 1e-9;
}

static double seconds_now(void) { return seconds_on(CLOCK_MONOTONIC); }

static int compare_floats(const void *left, const void *right) {
  float difference = *(const float *)left - *(const float *)right;
  return (difference > 0) - (difference < 0);
}

static void note_reply(struct request *request) {
  if (!request->in_flight) die("a reply came to no request");
  microseconds[answered++] = (seconds_now() - request->sent_at) * 1e6;
  if (mode->command == READ && memcmp(request->buffer, request->expected, block_bytes)) die("a read gave other bytes");
  request->in_flight = false;
}

int main(int argc, char **argv) {
  if (argc != 8) die("the arguments are ADDRESS PAGES_FILE MODE BLOCK_BYTES DEPTH SECONDS COPIES");
  for (size_t index = 0; index < sizeof modes / sizeof *modes; index++)
    if (!strcmp(argv[3], modes[index].name)) mode = &modes[index];
  int depth = atoi(argv[5]), file = open(argv[2], O_RDONLY);
  if (!mode || depth < 1 || depth > MAX_DEPTH || file < 0) die("bad mode, depth or file");
  block_bytes = atol(argv[4]);
  size_t file_bytes = lseek(file, 0, SEEK_END), block_count = file_bytes * atol(argv[7]) / block_bytes;
  if (block_count == 0 || (mode->command != TRIM && file_bytes % block_bytes)) die("the file is not whole blocks");
  const char *pages = mmap(NULL, file_bytes, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
  microseconds = malloc(MAX_REQUESTS * sizeof *microseconds);

  open_disk(argv[1], depth);
  signal(SIGTERM, stop);
  srandom(getpid());
  puts("ready");
  fflush(stdout);

  double start = seconds_now(), deadline = start + atof(argv[6]), cpu_start = seconds_on(CLOCK_PROCESS_CPUTIME_ID);
  size_t sent = 0, position = 0;
  for (bool more = true; more || answered < sent;) {
    for (struct request *request = requests; request < requests + depth && more; request++) {
      if (request->in_flight) continue;
      while (mode->once && mode->random && random() % 10 == 0) position++;
      more = sent < MAX_REQUESTS && (mode->once ? position < block_count : !stopped && seconds_now() < deadline);
      if (!more) break;
      uint64_t offset = (mode->random && !mode->once ? (size_t)random() : position++) % block_count * block_bytes;
      *request = (struct request){request->buffer, pages + offset % file_bytes, seconds_now(), true};
      send_request(request, offset);
      sent++;
    }
    if (answered < sent) await_replies();
  }
  double elapsed = seconds_now() - start, cpu = seconds_on(CLOCK_PROCESS_CPUTIME_ID) - cpu_start;
  close_disk();
  qsort(microseconds, answered, sizeof *microseconds, compare_floats);
  printf("%zu %f %.1f %.1f %f\n", answered, elapsed, microseconds[answered / 2], microseconds[answered * 99 / 100], cpu);
}
