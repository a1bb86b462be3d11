package capture

import (
	"sync"
	"syscall"

	"github.com/heaptape/heaptape/capture/internal/rings"
)

// An inbox takes news of the program from other goroutines, and holds it for the recorder's loop.
// It is a launch.Observer.
type inbox struct {
	notify func(string) // may be nil

	mutex  sync.Mutex
	memory *rings.Memory // nil once the loop has ended
	news   news
}

type news struct {
	exits           []exit
	over, abandoned bool
}

type exit struct {
	pid    int
	status syscall.WaitStatus
}

func (i *inbox) Ended(pid int, status syscall.WaitStatus) {
	i.post(func(n *news) { n.exits = append(n.exits, exit{pid, status}) })
}

func (i *inbox) Over(abandoned bool) {
	i.post(func(n *news) { n.over, n.abandoned = true, n.abandoned || abandoned })
}

func (i *inbox) Tell(message string) {
	if i.notify != nil {
		i.notify(message)
	}
}

func (i *inbox) post(add func(*news)) {
	i.mutex.Lock()
	defer i.mutex.Unlock()
	if i.memory != nil {
		add(&i.news)
		i.memory.Wake()
	}
}

func (i *inbox) take() news {
	i.mutex.Lock()
	defer i.mutex.Unlock()
	taken := i.news
	i.news.exits = nil
	return taken
}

func (i *inbox) close() {
	i.mutex.Lock()
	defer i.mutex.Unlock()
	i.memory = nil
}
