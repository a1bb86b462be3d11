package trace

import (
	"reflect"
	"testing"
)

func TestEveryFieldIsStoredOnce(t *testing.T) {
	layouts := map[reflect.Type]layout{reflect.TypeFor[Origin](): originLayout}
	for id := range tableCount {
		layouts[id.newEntry(&Catalog{}).Type()] = tables[id].layout
	}
	if len(layouts) != reflect.TypeFor[Catalog]().NumField() {
		t.Error("a field of Catalog has no table")
	}
	for entry, fields := range layouts {
		indexes, keys := map[int]bool{}, map[string]bool{}
		for i, field := range fields {
			indexes[field.index], keys[field.key] = true, true
			if i > 0 && fields[i-1].later && !field.later {
				t.Errorf("%v.%s is required, but follows a later field", entry, field.name)
			}
		}
		if n := entry.NumField(); len(fields) != n || len(indexes) != n || len(keys) != n {
			t.Errorf("the layout of %v does not name each field once, with a key of its own", entry)
		}
	}
}

func TestEveryByteOfANameIsHashed(t *testing.T) {
	seen := map[uint64]string{}
	for length := range 26 {
		for changed := -1; changed < length; changed++ {
			name := make([]byte, length)
			if changed >= 0 {
				name[changed] = 1
			}
			if other, clash := seen[hashName(string(name))]; clash {
				t.Errorf("%q and %q hash alike", name, other)
			}
			seen[hashName(string(name))] = string(name)
		}
	}
}

// grownModule is Module as a later release might have it, with its fields in another order.
type grownModule struct {
	Tags    []string
	BuildID string
	Size    uint64
	Path    string
}

func TestARecordCanGainFields(t *testing.T) {
	oldLayout := tables[moduleTable].layout
	grownLayout := newLayout[grownModule](
		field{name: "Path"}, field{name: "BuildID"}, field{name: "Size", later: true}, field{name: "Tags", later: true})
	decode := func(body []byte, fields layout, pointer any) error {
		c := cursor{data: body}
		c.fields(fields, reflect.ValueOf(pointer).Elem())
		return c.err
	}
	old := Module{Path: "/a", BuildID: "ff"}
	oldBody := appendFields(nil, oldLayout, reflect.ValueOf(old))
	grownBody := appendFields(nil, grownLayout, reflect.ValueOf(grownModule{Path: "/a", BuildID: "ff", Size: 300, Tags: []string{"t"}}))

	var asOld Module
	if err := decode(grownBody, oldLayout, &asOld); err != nil || asOld != old {
		t.Errorf("a new record, to an old reader: %+v, %v", asOld, err)
	}
	asGrown := grownModule{Size: 1}
	err := decode(oldBody, grownLayout, &asGrown)
	if err != nil || !reflect.DeepEqual(asGrown, grownModule{Path: "/a", BuildID: "ff"}) {
		t.Errorf("an old record, to a new reader: %+v, %v", asGrown, err)
	}
	for size := range len(grownBody) {
		beforeLaterField := size == len(oldBody) || size == len(oldBody)+2
		if err := decode(grownBody[:size], grownLayout, &asGrown); (err == nil) != beforeLaterField {
			t.Errorf("the first %d bytes: %v", size, err)
		}
	}
}
