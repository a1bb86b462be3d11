// Allocates through an inlined function and the standard library.
#[inline(always)]
fn innermost(size: usize) -> Vec<u8> {
    Vec::with_capacity(size)
}

#[inline(never)]
fn fill(size: usize) {
    std::hint::black_box(innermost(size));
}

fn main() {
    fill(std::hint::black_box(777));
}
