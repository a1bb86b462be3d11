//! Like wrapped.c, with the crate: it says "ready", and asks for five markers for each byte of its input.

use std::alloc::{alloc, alloc_zeroed, dealloc, realloc, Layout, System};
use std::hint::black_box;
use std::io::Read;

#[global_allocator]
static HEAP: heaptape::Recorded<System> = heaptape::Recorded(System);

const MARKER: usize = 777;

#[inline(never)]
unsafe fn use_pool() {
    let layout = |size, align| Layout::from_size_align_unchecked(size, align);
    let (plain, aligned) = (layout(MARKER, 1), layout(MARKER, 256));
    dealloc(black_box(realloc(black_box(alloc(plain)), plain, 64 * MARKER)), layout(64 * MARKER, 1));
    dealloc(black_box(alloc_zeroed(plain)), plain);
    dealloc(black_box(alloc(aligned)), aligned);
    dealloc(black_box(alloc(plain)), plain);
}

fn main() {
    println!("ready");
    for _ in std::io::stdin().lock().bytes() {
        unsafe { use_pool() };
        println!("done");
    }
}
