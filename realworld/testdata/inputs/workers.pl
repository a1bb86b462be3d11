# Uses threads, a fork and a child process.
use strict;
use warnings;
use threads;

sub squares {
    my %squares = map { $_ => $_ * $_ } 1 .. shift;
    return length join ',', values %squares;
}

$| = 1;
print $_->join, "\n" for map { scalar threads->create(\&squares, $_ * 5000) } 1 .. 3;
my $child = fork // die "fork: $!";
if ($child == 0) {
    print squares(100), "\n";
    exit;
}
waitpid $child, 0;
print `echo child`;
