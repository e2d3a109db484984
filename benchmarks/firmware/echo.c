/* A peer for the exported loop: two processes that pass datagrams at a rate, and do nothing else.
 *
 * Its arguments, its clock and its output are those of the export's example/udp.c.
 */
#define _POSIX_C_SOURCE 200809L

#include <arpa/inet.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <time.h>

static int64_t nanoseconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

static int is_readable_before(int peer, int64_t time) {
    int64_t left = time - nanoseconds_now();
    struct timespec wait = {left / 1000000000, left % 1000000000};
    fd_set readable;
    FD_ZERO(&readable);
    FD_SET(peer, &readable);
    return left > 0 && pselect(peer + 1, &readable, NULL, NULL, &wait, NULL) > 0;
}

int main(int argc, char **argv) {
    if (argc != 7) return 2;
    struct sockaddr_in ours = {.sin_family = AF_INET, .sin_addr.s_addr = inet_addr(argv[3])};
    struct sockaddr_in theirs = ours;
    ours.sin_port = htons(atoi(argv[2]));
    theirs.sin_port = htons(atoi(argv[4]));
    int peer = socket(AF_INET, SOCK_DGRAM, 0);
    if (bind(peer, (struct sockaddr *)&ours, sizeof ours) ||
        connect(peer, (struct sockaddr *)&theirs, sizeof theirs))
        return 1;
    prctl(PR_SET_TIMERSLACK, 1UL);
    int64_t packet[12] = {0};
    while (strcmp(argv[1], "controller") == 0)
        if (recv(peer, packet, sizeof packet, 0) > 0) send(peer, packet, sizeof packet, 0);

    long steps = atol(argv[5]), answers = 0, prompt = 0;
    int64_t period = atof(argv[6]) * 1e9 + 0.5, first = nanoseconds_now() / period + 2;
    for (int64_t step = first; step <= first + steps; step++) {
        while (is_readable_before(peer, step * period)) {
            if (recv(peer, packet, sizeof packet, 0) <= 0) continue;
            answers++;
            prompt += packet[0] == nanoseconds_now() / period;
        }
        packet[0] = step;
        send(peer, packet, sizeof packet, 0);
    }
    printf("%ld steps, %ld commands, %ld of them within their step.\n", steps, answers, prompt);
    return 0;
}
