package tune

import (
	"testing"

	"github.com/heaptape/heaptape/core"
	"github.com/heaptape/heaptape/internal/testkit"
)

const mib = 1 << 20

func policy(target, copied, resident uint64, headroom float64) Policy {
	return Policy{Rule: core.Grower{Threshold: 2048, Targets: []uint64{target}}, Counts: Counts{Copied: copied}, Resident: resident, Headroom: headroom}
}

// By the cost model, a MiB of memory costs as much as copying 5.12 MB.
func TestRecommendation(t *testing.T) {
	today := policy(4*mib, 10_000*mib, 100*mib, 50)
	for _, c := range []struct {
		name  string
		other Policy
		want  uint64
		why   string
	}{
		{"it copies less", policy(8*mib, 5000*mib, 100*mib, 50), 8 * mib, "it copies 4.88 GiB instead of 9.77 GiB"},
		{"it saves under 2%", policy(8*mib, 9900*mib, 100*mib, 50), 4 * mib, "saves 2% of its cost"},
		{"it takes just a quarter and 8 MiB more", policy(8*mib, 0, 133*mib, 50), 8 * mib, "133 MiB of memory"},
		{"it takes more than that", policy(8*mib, 0, 134*mib, 50), 4 * mib, "saves 2% of its cost"},
		{"it has too little headroom", policy(8*mib, 0, 100*mib, 3.9), 4 * mib, "safe at 4 times"},
		{"today's takes too much more", policy(8*mib, 20_000*mib, 50*mib, 50), 8 * mib, "50 MiB of memory instead of 100 MiB"},
	} {
		r := judge([]Policy{today, c.other}, 0, fewestSteps, 4)
		testkit.Equal(t, c.name, r.Recommended.Target(), c.want)
		testkit.Contains(t, r.Reason, c.why)
	}
}

func TestFrontier(t *testing.T) {
	var got []bool
	for _, p := range judge([]Policy{
		policy(1*mib, 10, 10, 9), policy(2*mib, 5, 20, 9), // neither beats the other
		policy(4*mib, 10, 11, 9), policy(8*mib, 10, 10, 8), // the first beats each
		policy(16*mib, 5, 20, 9), // an equal does not
	}, 0, fewestSteps, 4).Policies {
		got = append(got, p.Frontier)
	}
	testkit.Equal(t, "on the frontier", got, []bool{true, true, false, false, true})
}
