package tune

// A policySet is some of a sweep's policies, by index. As a struct it stays in registers.
type policySet struct{ a, b, c uint64 }

const maxPolicies = 3 * 64

// only relies on a shift by 64 or more, or by a negative number made unsigned, giving zero.
func only(i int) policySet { return policySet{1 << uint(i), 1 << uint(i-64), 1 << uint(i-128)} }

func (s policySet) and(t policySet) policySet { return policySet{s.a & t.a, s.b & t.b, s.c & t.c} }
func (s policySet) or(t policySet) policySet  { return policySet{s.a | t.a, s.b | t.b, s.c | t.c} }
func (s policySet) without(t policySet) policySet {
	return policySet{s.a &^ t.a, s.b &^ t.b, s.c &^ t.c}
}
func (s policySet) empty() bool               { return s.a|s.b|s.c == 0 }
func (s policySet) overlaps(t policySet) bool { return !s.and(t).empty() }
