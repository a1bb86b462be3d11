// Package designs is empty, and importing it has no effect. It remains for the programs that do.
// The allocator designs that docs/designs.md describes are part of package replay.
package designs
