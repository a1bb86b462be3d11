//! smalloc-workload CASE THREADS ROUNDS: runs one of the cases of cmd/bench/core.go on the Rust
//! smalloc, and prints the nanoseconds that it took. The two files must do the same operations.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::sync::Barrier;
use std::time::Instant;

use smmalloc::Smalloc;

static HEAP: Smalloc = Smalloc::new();
const BLOCKS: usize = 1024;

fn layout(size: usize) -> Layout {
    unsafe { Layout::from_size_align_unchecked(size, 1) }
}

/// Hidden from the optimiser, as sizes are in a program or a replay.
fn sizes() -> [usize; BLOCKS] {
    black_box(std::array::from_fn(|i| 16 + i * 7 % 31 * 16))
}

unsafe fn allocate(size: usize) -> *mut u8 {
    let block = HEAP.alloc(layout(size));
    block.write_volatile(1);
    block
}

unsafe fn replace(rounds: usize) {
    let sizes = sizes();
    let mut held = sizes.map(|size| allocate(size));
    for _ in 0..rounds {
        for i in 0..BLOCKS {
            HEAP.dealloc(held[i], layout(sizes[i]));
            held[i] = allocate(sizes[i]);
        }
    }
}

unsafe fn grow(rounds: usize) {
    let sizes = sizes();
    for _ in 0..rounds / 4 {
        for first in sizes {
            let (mut block, mut size) = (allocate(first), first);
            for _ in 0..6 {
                block = HEAP.realloc(block, layout(size), 2 * size);
                size *= 2;
            }
            HEAP.dealloc(block, layout(size));
        }
    }
}

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let case = arguments[1].as_str();
    let threads: usize = arguments[2].parse().unwrap();
    let rounds: usize = arguments[3].parse().unwrap();
    let barrier = Barrier::new(threads);

    let sizes = sizes();
    let foreign: Vec<Vec<usize>> = (0..threads)
        .map(|_| match case {
            "cross-thread-free" => (0..rounds * BLOCKS).map(|i| unsafe { allocate(sizes[i % 4]) as usize }).collect(),
            _ => Vec::new(),
        })
        .collect();

    let spans: Vec<(Instant, Instant)> = std::thread::scope(|scope| {
        let mut running = Vec::new();
        for blocks in &foreign {
            let (barrier, (ready, started)) = (&barrier, std::sync::mpsc::channel());
            running.push(scope.spawn(move || unsafe {
                HEAP.dealloc(allocate(16), layout(16)); // takes the next slab
                ready.send(()).unwrap();
                barrier.wait();
                let start = Instant::now();
                match case {
                    "grow" => grow(rounds),
                    "cross-thread-free" => {
                        for (i, &block) in blocks.iter().enumerate() {
                            HEAP.dealloc(block as *mut u8, layout(sizes[i % 4]));
                        }
                    }
                    _ => replace(rounds),
                }
                (start, Instant::now())
            }));
            started.recv().unwrap();
            // Using up the other 31 slabs puts every thread on the same one.
            for _ in 0..if case == "hot-spot" { 31 } else { 0 } {
                scope.spawn(|| unsafe { HEAP.dealloc(allocate(16), layout(16)) }).join().unwrap();
            }
        }
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    let first = spans.iter().map(|span| span.0).min().unwrap();
    let last = spans.iter().map(|span| span.1).max().unwrap();
    println!("{}", (last - first).as_nanos());
}
