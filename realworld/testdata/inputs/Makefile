primes.txt: primes
	./primes >$@

primes: primes.c
	$(CC) -O2 -o $@ $<
