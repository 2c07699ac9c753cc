package cli

import (
	"fmt"
	"strings"

	"github.com/alecthomas/kong"
)

type completionCommand struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`
}

func flagsOf(n *kong.Node) (names []string) {
	for _, group := range n.AllFlags(true) {
		for _, flag := range group {
			names = append(names, "--"+flag.Name)
		}
	}
	return names
}

func (c *completionCommand) Run(ctx *kong.Context) error {
	script := bashCompletion(ctx.Model.Node)
	switch c.Shell {
	case "zsh":
		script = "autoload -U +X bashcompinit && bashcompinit\n" + script
	case "fish":
		script = fishCompletion(ctx.Model.Node)
	}
	_, err := fmt.Print(script)
	return err
}

// bashCompletion offers commands, then each one's flags, and otherwise file names.
func bashCompletion(root *kong.Node) string {
	var names, cases []string
	for _, command := range root.Children {
		names = append(names, command.Name)
		cases = append(cases, fmt.Sprintf("      %s) offer='%s'; found=1; break ;;\n", command.Name, strings.Join(flagsOf(command), " ")))
	}
	return fmt.Sprintf(`_txbus() {
  local word found='' typed=${COMP_WORDS[COMP_CWORD]} offer='%s'
  for word in "${COMP_WORDS[@]:1:$((COMP_CWORD - 1))}"; do
    case $word in
%s    esac
  done
  COMPREPLY=()
  if [[ -z $found || $typed == -* ]]; then COMPREPLY=($(compgen -W "$offer" -- "$typed")); fi
}
complete -o default -F _txbus txbus
`, strings.Join(append(names, flagsOf(root)...), " "), strings.Join(cases, ""))
}

func fishCompletion(root *kong.Node) string {
	var b strings.Builder
	for _, command := range root.Children {
		fmt.Fprintf(&b, "complete -c txbus -f -n __fish_use_subcommand -a %s -d %q\n", command.Name, command.Help)
		for _, flag := range flagsOf(command) {
			fmt.Fprintf(&b, "complete -c txbus -n '__fish_seen_subcommand_from %s' -l %s\n", command.Name, flag[2:])
		}
	}
	return b.String()
}
