package capture

import (
	"strings"
	"testing"

	"github.com/heaptape/heaptape/internal/testkit"
)

func TestOnlyPythonsSwitchAsksForPerf(t *testing.T) {
	for command, asks := range map[string]bool{"python3 -X perf app.py": true, "python3 -Xperf": true, "python3 app.py perf": false, "node perf": false} {
		testkit.Equal(t, command, asksForPerf(strings.Fields(command)), asks)
	}
}
