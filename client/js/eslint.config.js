// For all the repository's JavaScript. `npm run lint` runs it from the top, so the paths start there.
import js from "@eslint/js";
import { defineConfig } from "eslint/config";
import globals from "globals";
import typescript from "typescript-eslint";

const page = "cmd/internal/web/page/*.js";

export default defineConfig(
  { ignores: ["**/dist/", "bin/"] },
  js.configs.recommended,
  { files: ["**/*.js"], ignores: [page], languageOptions: { globals: globals.nodeBuiltin } },
  { files: [page], languageOptions: { globals: globals.browser } },
  {
    files: ["client/js/src/**/*.ts"],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
  },
);
