//! churn-workload THREADS WAVES SHARED: waves of threads come and go. Each builds up a heap of its
//! own, and swaps SHARED in a hundred of its blocks with the others, who free them.

use std::hint::black_box;
use std::sync::Mutex;

#[cfg(feature = "smmalloc")]
#[global_allocator]
static HEAP: smmalloc::Smalloc = smmalloc::Smalloc::new();

fn work(seed: u64, shared: u64, exchange: &[Mutex<Vec<u8>>]) {
    let mut state = seed;
    let mut below = |limit: u64| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) % limit
    };
    let mut held: Vec<Vec<u8>> = vec![Vec::new(); 8000];
    for _ in 0..60000 {
        let size = 16 << below(if seed % 2 == 0 { 9 } else { 11 });
        let mut block = black_box(vec![1; (size + below(size)) as usize]);
        if below(100) < shared {
            std::mem::swap(&mut block, &mut exchange[below(exchange.len() as u64) as usize].lock().unwrap());
        }
        held[below(8000) as usize] = block;
    }
}

fn main() {
    let number = |i| std::env::args().nth(i).and_then(|text| text.parse::<u64>().ok()).expect("THREADS WAVES SHARED");
    let (threads, waves, shared) = (number(1), number(2), number(3));
    let exchange: Vec<_> = (0..1000).map(|_| Mutex::new(Vec::new())).collect();
    for wave in 0..waves {
        std::thread::scope(|scope| {
            for thread in 0..threads {
                let exchange = &exchange;
                scope.spawn(move || work(wave * threads + thread, shared, exchange));
            }
        });
    }
}
