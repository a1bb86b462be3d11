// Counts the primes below 10000, in an array that grows by one each time.
#include <stdio.h>
#include <stdlib.h>

static int is_prime(int n) {
    for (int d = 2; d * d <= n; d++)
        if (n % d == 0)
            return 0;
    return 1;
}

int main(void) {
    int *primes = NULL;
    int count = 0;
    for (int n = 2; n < 10000; n++) {
        if (!is_prime(n))
            continue;
        primes = realloc(primes, (count + 1) * sizeof *primes);
        if (!primes)
            abort();
        primes[count++] = n;
    }
    printf("%d primes, up to %d\n", count, primes[count - 1]);
    free(primes);
    return 0;
}
