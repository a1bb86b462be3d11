package capture

import (
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestFilterComparisonsAtTheirBounds(t *testing.T) {
	testkit.Equal(t, "verdicts", testkit.Run(t, testkit.Compile(t, "filter_bounds.c")), `> highest-1 kills
> highest allows
>= highest kills
>= highest+1 allows
<= lowest kills
< lowest allows
`)
}
