// Package browsertest drives the HTML report in headless Chromium. It is a module of its own, so
// that heaptape does not depend on a browser driver.
package browsertest

import (
	"context"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

var (
	screenshots = flag.String("screenshots", "", "a directory to save pictures of the page in")
	pictured    = flag.String("picture", "", "the trace to picture, instead of the test's own")
)

const hostile = `</script><img src=x onerror="document.title='pwned'">`

var trace = `heaptape-text 1
process 1 pid=1 arg="` + strings.ReplaceAll(hostile, `"`, `\"`) + `"
location 1 address=1
location 2 address=2
location 3 address=3
symbol 1 start=1 size=1 name="main"
symbol 2 start=2 size=1 name="load"
symbol 3 start=3 size=1 name="` + strings.ReplaceAll(hostile, `"`, `\"`) + `"
stack 1 location=1
stack 2 caller=1 location=2
stack 3 caller=1 location=3
malloc time=1 stack=2 size=3072 addr=0x1000
malloc time=2 stack=3 size=512 addr=0x2000
malloc time=3 stack=3 size=512 addr=0x3000
free time=9 addr=0x1000
end
`

type page struct {
	*testing.T
	context.Context
}

func open(t *testing.T, source string) page {
	browser, err := exec.LookPath("chromium")
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatal("needs chromium")
	} else if err != nil {
		t.Skip("needs chromium")
	}
	path := filepath.Join(t.TempDir(), "report.html")
	command := exec.Command("go", "run", "./cmd/heaptape", "report", source, "-o", path)
	command.Dir, command.Stdin = "..", strings.NewReader(trace)
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatal(err, string(output))
	}
	limit, stop := context.WithTimeout(context.Background(), 2*time.Minute)
	allocator, release := chromedp.NewExecAllocator(limit, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(browser),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true))...)
	tab, closeTab := chromedp.NewContext(allocator)
	t.Cleanup(func() { closeTab(); release(); stop() })
	p := page{t, tab}
	p.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate("file://"+path))
	return p
}

func (p page) do(steps ...chromedp.Action[chromedp.Void]) {
	p.Helper()
	if err := chromedp.Do(p.Context, steps...); err != nil {
		p.Fatal(err)
	}
}

func (p page) expect(expression, want string) {
	p.Helper()
	if got, err := chromedp.Run(p.Context, chromedp.Evaluate[string]("String("+expression+")")); err != nil || !strings.Contains(got, want) {
		p.Errorf("%s is %q (%v), without %q", expression, got, err, want)
	}
}

func (p page) press(keys ...string) {
	p.Helper()
	for _, key := range keys {
		p.do(chromedp.KeyEvent(key))
	}
}

func (p page) colourScheme(name string) {
	p.Helper()
	if _, err := chromedp.Call(p.Context, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
		Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: name}}}); err != nil {
		p.Fatal(err)
	}
}

func TestReportByKeyboard(t *testing.T) {
	p := open(t, "-")
	p.expect(`document.querySelector("h2").textContent`, "Findings for")
	p.expect(`[...document.querySelectorAll("figure")].filter((f) => f.querySelector("svg, .frames button")).map((f) => f.id)`, "memory,flame,sweep,pressure,slabs")
	p.expect(`[document.images.length, performance.getEntriesByType("resource").length, document.title == "pwned"]`, "0,0,false")

	const flameLine, memoryLine, focused = `flame.querySelector(".readout").textContent`, `memory.querySelector(".readout").textContent`, "document.activeElement.title"
	p.do(chromedp.Focus("#memory svg"))
	p.expect(memoryLine, "Heap, as requested: 4 KiB")
	p.press(kb.Home)
	p.expect(memoryLine, "Heap, as requested: 3 KiB")

	p.press(kb.Tab, kb.Tab, kb.Tab, kb.Tab, kb.ArrowDown, kb.ArrowDown)
	p.expect(focused, "load: 3 KiB (75%)")
	p.press(kb.ArrowRight, kb.Enter)
	p.expect(flameLine, hostile+": 1 KiB (25%)")
	p.expect("document.activeElement.style.width", "100%")
	p.press(kb.Escape)
	p.expect(focused, "all: 4 KiB (100%)")

	p.do(chromedp.SendKeys("#flame input", "LOAD"))
	p.expect(`[matched.textContent, flame.querySelectorAll(".match").length]`, "Matches: 3 KiB (75%),1")
	p.do(chromedp.Focus("#flame select"))
	p.press(kb.Home)
	p.expect(`[flame.querySelector("select").value, matched.textContent]`, "alloc_objects,Matches: 1 (33.3%)")
}

func TestLightAndDark(t *testing.T) {
	source := "-"
	if *pictured != "" {
		source = *pictured
	}
	p := open(t, source)
	for scheme, colours := range map[string]string{"light": "rgb(28, 33, 40) on rgb(255, 255, 255)", "dark": "rgb(228, 233, 239) on rgb(17, 21, 27)"} {
		p.colourScheme(scheme)
		p.expect(`getComputedStyle(document.body).color + " on " + getComputedStyle(document.body).backgroundColor`, colours)
		if *screenshots != "" {
			picture, err := chromedp.Run(p.Context, chromedp.FullScreenshot(100))
			if err != nil || os.WriteFile(filepath.Join(*screenshots, scheme+".png"), picture, 0o644) != nil {
				t.Fatal("no screenshot:", err)
			}
		}
	}
}
