use std::collections::BTreeMap;

fn main() {
    let mut counts = BTreeMap::new();
    for n in 0..1000 {
        *counts.entry(n.to_string().len()).or_insert(0) += 1;
    }
    println!("{counts:?}");
}
