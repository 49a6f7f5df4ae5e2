// Copied beside the installed tools, so that it can import them.
import js from "@eslint/js";

const readonly = (names) => Object.fromEntries(names.split(" ").map((name) => [name, "readonly"]));

export default [
  js.configs.recommended,
  { files: ["tests/**"], languageOptions: { globals: readonly("console process") } },
];
