/* Preloaded into a server, this makes the host fail in the way that ODD_HOST names. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>

/* Spelled out, since the headers for sockets declare the functions below differently in each C library. */
enum { IPV6 = 10, UNREGISTER_BUFFERS = 1 };

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static int is_odd(const char *oddity) {
    const char *chosen = getenv("ODD_HOST");
    return chosen && strcmp(chosen, oddity) == 0;
}

static int fail(int code) {
    errno = code;
    return -1;
}

int fsync(int file) {
    struct stat status;
    int is_directory = fstat(file, &status) == 0 && S_ISDIR(status.st_mode);
    if (is_directory && is_odd("no-directory-sync")) return fail(EINVAL);
    if (is_directory && is_odd("broken-directory-sync")) return fail(EIO);
    return REAL(fsync)(file);
}

int socket(int family, int type, int protocol) {
    return family == IPV6 && is_odd("no-ipv6") ? fail(EAFNOSUPPORT) : REAL(socket)(family, type, protocol);
}

int bind(int socket, const unsigned short *family, unsigned len) {
    return *family == IPV6 && is_odd("ipv6-turned-off") ? fail(EADDRNOTAVAIL) : REAL(bind)(socket, family, len);
}

/* Locked memory runs out after ODD_HOST_RING_CALLS calls that set a ring up. */
long syscall(long number, ...) {
    static _Atomic int calls;
    long words[6];
    va_list arguments;
    va_start(arguments, number);
    for (int index = 0; index < 6; index++) words[index] = va_arg(arguments, long);
    va_end(arguments);
    int locks = number == SYS_io_uring_setup ||
                (number == SYS_io_uring_register && (unsigned)words[1] != UNREGISTER_BUFFERS);
    if (locks && is_odd("little-locked-memory") && calls++ >= atoi(getenv("ODD_HOST_RING_CALLS")))
        return fail(ENOMEM);
    return REAL(syscall)(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}
