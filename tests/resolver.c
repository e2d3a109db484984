/* A resolver for LD_PRELOAD. It reads the addresses of every name from the file "hosts", after
   the delay in the file's first line, and so never asks a real one. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <netdb.h>
#include <stdio.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints,
                struct addrinfo **found) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    struct addrinfo numeric = hints ? *hints : (struct addrinfo){0};
    numeric.ai_flags |= AI_NUMERICHOST;
    if (real(name, port, &numeric, found) == 0) return 0;

    FILE *hosts = fopen("hosts", "r");
    if (!hosts) return EAI_NONAME;
    unsigned seconds;
    if (fscanf(hosts, "%u", &seconds) == 1) sleep(seconds);
    char address[64];
    struct addrinfo **end = found;
    *found = NULL;
    while (fscanf(hosts, "%63s", address) == 1)
        if (real(address, port, &numeric, end) == 0)
            while (*end) end = &(*end)->ai_next;
    fclose(hosts);
    return *found ? 0 : EAI_NONAME;
}
