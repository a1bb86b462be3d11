package figures

// Copied returns the bytes that all the process's moves copied.
func (f *Figures) Copied() (bytes uint64) {
	for i := range f.costs {
		bytes += f.costs[i].Copied
	}
	return bytes
}

// Merge adds another process's figures, but for its costs and its timeline. Each process has an
// allocator of its own, so counts add up, and a peak is the highest that either had.
func (f *Figures) Merge(other *Figures) {
	f.Growers.merge(&other.Growers)
	f.Pressure.merge(&other.Pressure)
}

func (g *Growers) merge(other *Growers) {
	g.InPlace += other.InPlace
	g.UnpaidPromotions += other.UnpaidPromotions
	g.CopiedRuleOff += other.CopiedRuleOff
	g.CopiedWholeSlots += other.CopiedWholeSlots
	for class, count := range other.FinalClasses {
		g.FinalClasses[class] += count
	}
	for chain, count := range other.Chains {
		if g.Chains[chain] != 0 || len(g.Chains) < maxChains {
			g.Chains[chain] += count
		}
	}
}

func (p *Pressure) merge(other *Pressure) {
	for class := range p.Classes {
		c, more := &p.Classes[class], &other.Classes[class]
		c.Allocs += more.Allocs
		c.Resident += more.Resident
		c.CrossThreadFrees += more.CrossThreadFrees
		c.Live, c.Peak = max(c.Live, more.Live), max(c.Peak, more.Peak)
		c.PeakOrLarger = max(c.PeakOrLarger, more.PeakOrLarger)
		for slab, peak := range more.SlabPeaks {
			c.SlabPeaks[slab] = max(c.SlabPeaks[slab], peak)
		}
	}
	p.Footprint.Add(&other.Footprint)
	p.SlabOverflows.merge(other.SlabOverflows)
	p.ClassOverflows.merge(other.ClassOverflows)
	p.Failures.merge(other.Failures)
}

func (i *Incidents) merge(other Incidents) {
	if other.Count > 0 && (i.Count == 0 || other.First.Position < i.First.Position) {
		i.First, i.Class = other.First, other.Class
	}
	i.Count += other.Count
}
