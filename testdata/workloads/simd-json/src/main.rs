//! simd-json-workload [ROUNDS [wait]]: parses three shapes of document, to owned and to borrowed values.
//! With `wait`, it first says "ready" and reads a line, so that a test can attach to it.

use std::fmt::Write;
use std::hint::black_box;

#[cfg(all(feature = "smmalloc", not(feature = "heaptape")))]
#[global_allocator]
static HEAP: smmalloc::Smalloc = smmalloc::Smalloc::new();

#[cfg(all(feature = "smmalloc", feature = "heaptape"))]
#[global_allocator]
static HEAP: heaptape::Recorded<smmalloc::Smalloc> = heaptape::Recorded(smmalloc::Smalloc::new());

#[cfg(feature = "mimalloc")]
#[global_allocator]
static HEAP: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[cfg(feature = "tikv-jemallocator")]
#[global_allocator]
static HEAP: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// A fixed sequence, so that every run parses the same documents.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) % limit
    }
}

fn list(count: u64, mut item: impl FnMut(&mut String, u64), text: &mut String) {
    text.push('[');
    for i in 0..count {
        text.push_str(if i > 0 { "," } else { "" });
        item(text, i);
    }
    text.push(']');
}

/// Rings of coordinates, as in a map.
fn number_heavy(random: &mut Random, text: &mut String) {
    let ring = |text: &mut String, _| {
        let points = 10 + random.below(200);
        let point = |text: &mut String, _| {
            write!(text, "[-{}.{},{}.{}]", random.below(180), random.below(1 << 30), random.below(90), random.below(1 << 30)).unwrap()
        };
        list(points, point, text)
    };
    list(300, ring, text);
}

/// Posts with authors, as from a social network.
fn string_heavy(random: &mut Random, text: &mut String) {
    let post = |text: &mut String, id| {
        let body = "caf\\u00e9 \\\"word\\\" ".repeat(1 + random.below(20) as usize);
        let user = random.below(5000);
        write!(text, r#"{{"id":"{id}","text":"{body}","lang":"en","user":{{"name":"user {user}","#).unwrap();
        write!(text, r#""url":"https://example.com/{user}","bio":"{}"}},"tags":"#, "about ".repeat(random.below(12) as usize)).unwrap();
        list(random.below(5), |text, tag| write!(text, r#""tag{tag}""#).unwrap(), text);
        text.push('}');
    };
    list(3000, post, text);
}

/// Chains of objects, 20 to 80 deep.
fn deeply_nested(random: &mut Random, text: &mut String) {
    let chain = |text: &mut String, _| {
        let depth = 10 + random.below(30) as usize;
        write!(text, "{}null{}", r#"{"kind":"node","children":[1,"#.repeat(depth), "]}".repeat(depth)).unwrap()
    };
    list(400, chain, text);
}

#[inline(never)]
fn parse_owned(document: &str) {
    black_box(simd_json::to_owned_value(&mut document.as_bytes().to_vec()).unwrap());
}

#[inline(never)]
fn parse_borrowed(document: &str) {
    black_box(simd_json::to_borrowed_value(&mut document.as_bytes().to_vec()).unwrap());
}

fn main() {
    let rounds: u32 = std::env::args().nth(1).map_or(20, |text| text.parse().expect("a number of rounds"));
    if std::env::args().nth(2).is_some() {
        println!("ready");
        std::io::stdin().read_line(&mut String::with_capacity(80)).unwrap();
    }
    let mut random = Random(1);
    let documents = [number_heavy, string_heavy, deeply_nested].map(|write| {
        let mut text = String::new();
        write(&mut random, &mut text);
        text
    });
    for _ in 0..rounds {
        for document in &documents {
            parse_owned(document);
            parse_borrowed(document);
        }
    }
}
