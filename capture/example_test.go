package capture_test

import (
	"bytes"
	"fmt"
	"log"
	"os/exec"

	"github.com/heaptape/heaptape/capture"
	"github.com/heaptape/heaptape/capture/trace"
)

func Example() {
	var file bytes.Buffer
	recording, err := capture.Start(exec.Command("sh", "-c", "exit 3"), &file, capture.Options{})
	if err != nil {
		log.Fatal(err)
	}
	if _, err := recording.Finish(); err != nil {
		log.Fatal(err)
	}

	reader, err := trace.NewReader(&file)
	if err != nil {
		log.Fatal(err)
	}
	defer reader.Close()
	allocated := false
	for reader.Scan() {
		for _, event := range reader.Events() {
			allocated = allocated || event.Kind == trace.Malloc
		}
	}
	fmt.Println(recording.Wait().ExitStatus(), allocated, reader.Complete(), reader.Err())
	// Output: 3 true true <nil>
}
