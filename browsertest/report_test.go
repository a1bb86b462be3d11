// Package browsertest drives the HTML report in headless Chromium. It is a module of its own, so
// that heaptape does not depend on a browser driver.
package browsertest

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

var (
	screenshots = flag.String("screenshots", "", "a directory to save pictures of the page in")
	pictured    = flag.String("picture", "", "the trace to picture, instead of the test's own")
)

const hostile = `</script><img src onerror=document.title=1>`

// In the first 40 ms, load holds 3 KiB, through xmalloc. From 50 ms on, the hostile function holds 1 KiB.
// The second process has one block.
func traceWith(source string, loaded int) string {
	return fmt.Sprintf(`heaptape-text 1
process 1 pid=1 arg=%[1]q
process 2 pid=2 arg="worker"
thread 1 process=1
thread 2 process=2
module 1 path="/nowhere/app"
location 1 module=1 address=1
location 2 module=1 address=2
location 3 module=1 address=3
location 4 module=1 address=4
symbol 1 module=1 start=1 size=1 name="main"
symbol 2 module=1 start=2 size=1 name="load" file=%[2]q line=2
symbol 3 module=1 start=3 size=1 name=%[1]q
symbol 4 module=1 start=4 size=1 name="xmalloc"
stack 1 location=1
stack 2 caller=1 location=2
stack 3 caller=1 location=3
stack 4 caller=2 location=4
malloc thread=1 time=0 stack=4 size=%[3]d addr=0x1000
free thread=1 time=40000 addr=0x1000
malloc thread=1 time=50000 stack=3 size=512 addr=0x2000
malloc thread=1 time=50000 stack=3 size=512 addr=0x3000
malloc thread=1 time=100000 stack=1 size=0 addr=0x4000
malloc thread=2 time=100000 stack=1 size=77 addr=0x4000
end
`, hostile, source, loaded)
}

func write(t *testing.T, name, text string) string {
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func openReport(t *testing.T) page {
	source := write(t, "load.c", "// the first line\nvoid *p = xmalloc(3072);\n")
	return open(t, "report", "--source", write(t, "trace", traceWith(source, 3072)))
}

type page struct {
	*testing.T
	context.Context
}

func open(t *testing.T, words ...string) page {
	browser, err := exec.LookPath("chromium")
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatal("needs chromium")
	} else if err != nil {
		t.Skip("needs chromium")
	}
	path := filepath.Join(t.TempDir(), "report.html")
	command := exec.Command("go", append([]string{"run", "./cmd/heaptape", words[0], "-o", path}, words[1:]...)...)
	command.Dir = ".."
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
	p.expect("document.body.ariaBusy", "false")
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
	for deadline := time.Now().Add(15 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		got, err := chromedp.Run(p.Context, chromedp.Evaluate[string]("String("+expression+")"))
		if err == nil && strings.Contains(got, want) {
			return
		} else if time.Now().After(deadline) {
			p.Fatalf("%s is %q (%v), without %q", expression, got, err, want)
		}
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

// texts gives those of the shown view's elements that match, between bars.
func texts(selector string) string {
	return fmt.Sprintf(`"|" + [...document.querySelectorAll("main:not([hidden]) %s")].map((e) => e.textContent).join("|") + "|"`, selector)
}

// drag presses the mouse at one share of an element's width, and lets go at another.
func (p page) drag(selector string, from, to float64) {
	p.Helper()
	box, err := chromedp.Run(p.Context, chromedp.Evaluate[[]float64](fmt.Sprintf(`(() => { const e = document.querySelector(%q);
		e.scrollIntoView({block: "center"}); const b = e.getBoundingClientRect(); return [b.left, b.width, b.top + b.height / 2] })()`, selector)))
	if err != nil {
		p.Fatal(err)
	}
	for i, kind := range []string{"mouseMoved", "mousePressed", "mouseMoved", "mouseReleased"} {
		at := []float64{from, from, to, to}[i]
		event := input.DispatchMouseEventParams{Type: input.DispatchMouseEventType(kind), X: box[0] + at*box[1], Y: box[2], Button: "left", ClickCount: 1}
		if _, err := chromedp.Call(p.Context, input.DispatchMouseEvent, event); err != nil {
			p.Fatal(err)
		}
	}
}

func (p page) click(selector string) { p.Helper(); p.drag(selector, 0.5, 0.5) }

const focused = "document.activeElement.title"

var frames, siteRows = texts(".frames button"), texts(".explored > tr > td")

func TestByKeyboard(t *testing.T) {
	p := openReport(t)
	p.expect(`[...document.querySelectorAll("main:not([hidden]) figure")].filter((f) => f.querySelector("svg, button")).map((f) => f.className)`, "timeline,flame,sites,sweep,pressure,slabs")
	p.expect(`[document.images.length, performance.getEntriesByType("resource").length, document.title == "1"]`, "0,0,false")

	p.do(chromedp.Focus(".timeline svg"))
	p.expect(texts(".legend b"), "3 KiB")
	p.press(kb.End, " ", kb.ArrowLeft, kb.ArrowLeft, " ")
	p.expect(frames, "|all|main|"+hostile+"|")
	p.press(kb.Escape)
	p.expect(frames, "|all|main|load|")

	p.do(chromedp.Focus(".frames button"))
	p.press(kb.ArrowDown, kb.ArrowDown)
	p.expect(focused, "load: 3 KiB (100%), in load.c:2")
	p.do(chromedp.Focus(".flame select"))
	p.press(kb.ArrowDown, kb.ArrowDown) // to the bytes allocated
	p.do(chromedp.Focus(".frames button"))
	p.press(kb.ArrowDown, kb.ArrowDown, kb.ArrowRight, kb.Enter)
	p.expect(focused+" + document.activeElement.style.width", hostile+": 1 KiB (25%), in app100%")
	p.press(kb.Escape)
	p.expect(focused, "all: 4 KiB (100%)")
	p.do(chromedp.SendKeys(".flame input[type=search]", "LOAD"))
	p.expect(texts(".matched"), "Matches: 3 KiB (75%)")

	p.do(chromedp.Focus(".explored [aria-expanded]"))
	p.press(kb.Enter)
	p.expect(texts(".site mark"), "2  void *p = xmalloc(3072);")
	p.expect(texts(".bars td"), "|≤ 4 KiB|1||< 100 ms|1||")
	p.expect(texts(".site li"), "|xmalloc app|load load.c:2|main app|")

	p.do(chromedp.Focus("#process"))
	p.press(kb.ArrowDown)
	p.expect(siteRows, "|main app|77 B|77 B|77 B|1|")
	p.press(kb.ArrowDown)
	p.expect(texts("h2"), "Findings for all processes")
}

func TestByMouse(t *testing.T) {
	p := openReport(t)
	p.drag(".timeline svg", 0.45, 0.9)
	p.expect(texts(".sites .scope"), "From ")
	p.expect(siteRows, "|"+hostile+" app|1 KiB|1 KiB|1 KiB|1 KiB|2|")
	p.click(".timeline .controls button")
	p.expect(siteRows, "|load load.c:2|3 KiB|0 B|3 KiB|1|"+hostile)
	p.click(".explored th:last-child button")
	p.expect(siteRows, "2|load load.c:2|")

	p.click(".flame label:nth-child(2) input")
	p.expect(frames, "|all|main|load|xmalloc|")
	p.click(".flame label:nth-child(3) input")
	p.expect(frames, "|all|xmalloc|load|main|")
	p.click(".frames button:nth-child(3)")
	p.expect(texts(".frames .above"), "|all|xmalloc|")
	p.click(".legend button")
	p.expect(texts(".site h3"), "Lifetimes")

	const classes = "section:has(.pressure) .fixed"
	p.click(classes + " th button")
	p.expect(texts(classes+" td:first-child"), "|4 KiB|512 B|")
}

func TestADifference(t *testing.T) {
	p := open(t, "diff", write(t, "old", traceWith("a.c", 2048)), write(t, "new", traceWith("b.c", 3072)))
	p.do(chromedp.Focus(".frames button"))
	p.press(kb.ArrowDown, kb.ArrowDown)
	p.expect(focused, "load: +1 KiB, from 2 KiB to 3 KiB")
	p.expect(`document.activeElement.style.getPropertyValue("--hue") == 5`, "true")
}

func TestLightAndDarkAndWideAndNarrow(t *testing.T) {
	var p page
	if *pictured != "" {
		p = open(t, "report", "--source", *pictured)
	} else {
		p = openReport(t)
	}
	p.click(".explored [aria-expanded]")
	for _, look := range []struct {
		scheme, colours string
		width           int64
	}{{"light", "rgb(28, 33, 40) on rgb(255, 255, 255)", 1280}, {"dark", "rgb(228, 233, 239) on rgb(17, 21, 27)", 420}} {
		p.colourScheme(look.scheme)
		p.do(chromedp.EmulateViewport(look.width, 900))
		p.expect(`getComputedStyle(document.body).color + " on " + getComputedStyle(document.body).backgroundColor`, look.colours)
		p.expect(`document.querySelector(".timeline svg").viewBox.baseVal.width < innerWidth && document.documentElement.scrollWidth <= innerWidth`, "true")
		if *screenshots != "" {
			picture, err := chromedp.Run(p.Context, chromedp.FullScreenshot(100))
			if err != nil || os.WriteFile(filepath.Join(*screenshots, look.scheme+".png"), picture, 0o644) != nil {
				t.Fatal("no screenshot:", err)
			}
		}
	}
}
