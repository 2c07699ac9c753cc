package main

import (
	"fmt"
	"strings"
)

// list is a stretch of a file that has one line for each setting.
type list struct {
	name string
	// wanted picks the settings that have a line. Nil picks all.
	wanted func(*setting) bool
	line   func(*setting) string
}

// targets has the lists of each file.
var targets = map[string][]list{
	source: {
		{"defaults", hasDefault, func(s *setting) string { return fmt.Sprintf("c.%s = cmp.Or(c.%[1]s, %s)", s.name, s.def.code) }},
	},
	"embedded/config.go": {
		{"fields", suitsEmbedded, func(s *setting) string { return s.name + " " + s.goType }},
		{"to-branch", suitsEmbedded, func(s *setting) string { return fmt.Sprintf("%s: cfg.%[1]s,", s.name) }},
	},
	"cmd/internal/serve/settings.go": {
		{"flags", nil, func(s *setting) string { return fmt.Sprintf("%s %s `%s`", s.name, s.flag.goType, s.flagTags()) }},
		{"to-branch", nil, func(s *setting) string { return fmt.Sprintf("%s: %s,", s.name, s.flagValue()) }},
		{"to-embedded", suitsEmbedded, func(s *setting) string { return fmt.Sprintf("cfg.%s = %s", s.name, s.flagValue()) }},
	},
}

func hasDefault(s *setting) bool { return s.def.code != "" }

func suitsEmbedded(s *setting) bool { return s.tags.Get("nats") != "external" }

func (l *list) lines(settings []setting) string {
	var b strings.Builder
	for i := range settings {
		if s := &settings[i]; l.wanted == nil || l.wanted(s) {
			b.WriteString(l.line(s) + "\n")
		}
	}
	return b.String()
}

// flagValue returns the expression that gives the setting's value from the flags, f.
func (s *setting) flagValue() string { return fmt.Sprintf(s.flag.convert, "f."+s.name) }

// flagTags returns the struct tags of the setting's flag, for kong.
func (s *setting) flagTags() string {
	var tags []string
	for _, tag := range [][2]string{
		{"env", s.tags.Get("env")},
		{"default", s.def.flag},
		{"placeholder", s.tags.Get("placeholder")},
		{"help", strings.ReplaceAll(s.tags.Get("help"), "${default}", s.def.shown)},
	} {
		if key, value := tag[0], tag[1]; value != "" {
			tags = append(tags, fmt.Sprintf("%s:%q", key, value))
		}
	}
	return strings.Join(tags, " ")
}
