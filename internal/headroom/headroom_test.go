package headroom

import (
	"testing"
	"testing/fstest"
)

func TestWhatIsLeft(t *testing.T) {
	const machine = 100 << 10
	for _, c := range []struct {
		name, groups string
		files        map[string]string // under sys/fs/cgroup
		want         uint64
	}{
		{"no groups", "", nil, machine},
		{"no limit", "0::/a", map[string]string{"a/memory.max": "max", "a/memory.current": "700"}, machine},
		{"the machine has less", "0::/", map[string]string{"memory.max": "999999"}, machine},
		{"file cache is available", "0::/a", map[string]string{
			"a/memory.max": "1000", "a/memory.current": "900", "a/memory.stat": "file 500\nactive_file 30\ninactive_file 200\nshmem 270",
		}, 330},
		{"a group above has less", "0::/a/b", map[string]string{
			"a/b/memory.max": "1000", "a/b/memory.current": "100", "a/memory.max": "5000", "a/memory.current": "4950",
		}, 50},
		{"over the limit", "0::/", map[string]string{"memory.max": "1000", "memory.current": "1001"}, 0},
		{"version 1, in a container", "5:cpu:/x\n4:blkio,memory:/docker/1\n0::/", map[string]string{
			"memory/x/memory.limit_in_bytes": "1",
			"memory/memory.limit_in_bytes":   "1000", "memory/memory.usage_in_bytes": "900",
			"memory/memory.stat": "inactive_file 7\ntotal_inactive_file 200",
		}, 300},
	} {
		root := fstest.MapFS{
			"proc/meminfo":     {Data: []byte("MemTotal: 900 kB\nMemAvailable: 100 kB\n")},
			"proc/self/cgroup": {Data: []byte(c.groups)},
		}
		for name, text := range c.files {
			root["sys/fs/cgroup/"+name] = &fstest.MapFile{Data: []byte(text + "\n")}
		}
		if got := under(root); got != c.want {
			t.Errorf("%s: %d bytes, want %d", c.name, got, c.want)
		}
	}
}

func TestTheLimitIsTheLeastOfAnyGroupAbove(t *testing.T) {
	root := fstest.MapFS{
		"proc/7/cgroup": {Data: []byte("0::/a/b\n")}, "proc/8/cgroup": {Data: []byte("0::/c\n")},
		"sys/fs/cgroup/a/b/memory.max": {Data: []byte("900\n")}, "sys/fs/cgroup/a/memory.max": {Data: []byte("500\n")},
		"sys/fs/cgroup/c/memory.max": {Data: []byte("max\n")},
	}
	if limited, free := limitUnder(root, "7"), limitUnder(root, "8"); limited != 500 || free != 0 {
		t.Errorf("the limits are %d and %d, want 500 and 0", limited, free)
	}
}
