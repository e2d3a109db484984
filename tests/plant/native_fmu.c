/* dx/dt = u - x, solved exactly, as an FMU of FMI 2 (doubles) and of FMI 3 (floats).
   Reference 0 is u, 1 is x, and 2 is the tolerance that it was given. */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#ifndef ON_STEP
#define ON_STEP
#endif

typedef void (*Logger)(void *, const char *, int, const char *, const char *, ...);
typedef struct { double values[3]; Logger log; } Lag;

static int step(Lag *lag, double time, double h) {
    ON_STEP;
    lag->values[1] += (lag->values[0] - lag->values[1]) * (1 - exp(-h));
    return 0;
}

#define ACCESS(get, set, type) \
    int get(Lag *lag, unsigned *references, size_t count, type *values) { \
        for (size_t i = 0; i < count; i++) values[i] = lag->values[references[i]]; \
        return 0; \
    } \
    int set(Lag *lag, unsigned *references, size_t count, type *values) { \
        for (size_t i = 0; i < count; i++) lag->values[references[i]] = values[i]; \
        return 0; \
    }

ACCESS(fmi2GetReal, fmi2SetReal, double)
ACCESS(fmi3GetFloat32, fmi3SetFloat32, float)

void *fmi2Instantiate(char *name, int type, char *guid, char *resources, Logger *callbacks) {
    Lag *lag = calloc(1, sizeof(Lag));
    lag->log = callbacks[0];
    return lag;
}

void fmi2FreeInstance(Lag *lag) {
    lag->log(NULL, "lag", 1, "all", "freed at %g", lag->values[1]);
    free(lag);
}

int fmi2SetupExperiment(Lag *lag, int defined, double tolerance) {
    lag->values[2] = tolerance;
    return 0;
}

int fmi2DoStep(Lag *lag, double time, double h) { return step(lag, time, h); }

void *fmi3InstantiateCoSimulation(void) { return calloc(1, sizeof(Lag)); }

int fmi3DoStep(Lag *lag, double time, double h) { return step(lag, time, h); }
