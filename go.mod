module github.com/heaptape/heaptape

go 1.26.8

require (
	github.com/klauspost/compress v1.21.0
	golang.org/x/sys v0.51.0
)

require golang.org/x/text v0.45.0
