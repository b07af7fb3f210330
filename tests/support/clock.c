/* Preloaded, it moves a process's time of day by the seconds that the link `clock` in its folder names.
 * libfaketime would need shared memory, which a killed process leaves behind. */
#define _GNU_SOURCE
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time) {
    char offset[32] = "";
    int status = (int)syscall(SYS_clock_gettime, clock, time);
    if (status == 0 && clock == CLOCK_REALTIME && readlink("clock", offset, sizeof offset - 1) > 0) {
        time->tv_sec += atol(offset);
    }
    return status;
}
