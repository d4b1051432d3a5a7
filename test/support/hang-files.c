// For LD_PRELOAD. While the file $HANG_SWITCH exists, calls on files whose path has "/hung" in it do not return.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <unistd.h>

static void hang_on_path(const char *path) {
  while (strstr(path, "/hung") && access(getenv("HANG_SWITCH"), F_OK) == 0) usleep(20000);
}

static void hang_on(int descriptor) {
  char link[64], path[4096] = {0};
  snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
  if (readlink(link, path, sizeof path - 1) > 0) hang_on_path(path);
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

int open64(const char *path, int flags, int mode) {
  hang_on_path(path);
  return REAL(open64)(path, flags, mode);
}

ssize_t pwrite64(int descriptor, const void *data, size_t length, off64_t position) {
  hang_on(descriptor);
  return REAL(pwrite64)(descriptor, data, length, position);
}

ssize_t pwritev64(int descriptor, const struct iovec *parts, int count, off64_t position) {
  hang_on(descriptor);
  return REAL(pwritev64)(descriptor, parts, count, position);
}

int fdatasync(int descriptor) {
  hang_on(descriptor);
  return REAL(fdatasync)(descriptor);
}

int statfs64(const char *path, struct statfs64 *result) {
  hang_on_path(path);
  return REAL(statfs64)(path, result);
}
