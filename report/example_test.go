package report_test

import (
	"fmt"
	"log"
	"os"

	"github.com/heaptape/heaptape/report"
)

func Example() {
	file, err := os.Open("../testdata/examples/zebra.tape.zst")
	if err != nil {
		log.Fatal(err)
	}
	defer file.Close()
	r, err := report.Build(file, report.Options{Top: 1})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(r.Summary.PeakBytes, "bytes at the peak, most from", r.Sites.Peak[0].Function)
	// Output: 161443154 bytes at the peak, most from wagyu_zcash_parameters::load_sapling_parameters
}
